"""Bytes on the disk: safe writing, decoding, format versions and traced programs."""
