"""The marginal hierarchy, closed at some order about the age profiles of an order-1 guide."""
