"""The result folder, its safety, and subsets."""
