"""The methods. Each says what it supports, what it will cost, and makes one run."""
