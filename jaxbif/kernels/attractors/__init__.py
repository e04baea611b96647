"""What is measured on an attractor once the regime kernel has reached it."""
