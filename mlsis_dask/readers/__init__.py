"""Readers of the files that users bring: tables of numbers, and finite element meshes."""
