"""Prove what algebraic form each recorded log-density has."""
