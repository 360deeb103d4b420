"""Anything in, row blocks with names out."""
