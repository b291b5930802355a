"""What the methods of ``CVI`` do, for each kind of guide."""
