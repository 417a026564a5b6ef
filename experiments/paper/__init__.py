"""The paper's figures, and studies of what the library adds to its methods."""
