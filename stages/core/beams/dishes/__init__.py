"""Dishes whose patterns are given by a formula."""
