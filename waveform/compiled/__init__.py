"""What the kernels of the frame search and of the receivers are made with: vector types, and their cache."""
