"""`black_box`: a plain function as a PyTensor Op, and the file that keeps its calls."""
