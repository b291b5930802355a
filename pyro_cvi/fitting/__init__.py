"""The one loop that fits q, whichever guide holds it."""
