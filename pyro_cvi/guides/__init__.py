"""Where q lives. An adapter reads it from a guide, and writes it back."""
