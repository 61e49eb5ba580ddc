"""What a run restores: its images, and the cases that it makes of them."""
