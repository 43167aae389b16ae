"""Minimizes a quadratic model within a ball, within a box, or under linear constraints."""
