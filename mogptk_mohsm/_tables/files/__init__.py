"""This package unpacks and decodes a file, and splits it into a header and cells."""
