"""What the tools that change a model share: selection, the swap, the verdict and the report."""
