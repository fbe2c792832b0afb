"""Inputs whose law is fitted to measurements."""
