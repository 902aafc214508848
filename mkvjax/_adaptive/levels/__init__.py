"""Adds levels and clouds to a plan until its estimated error is small enough."""
