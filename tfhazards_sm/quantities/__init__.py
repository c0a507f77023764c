"""Smooth functions of one or more fits, such as survival or its mean, with their slopes."""
