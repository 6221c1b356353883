"""Rewrite a problem on distributions so that it needs fewer samples, or none."""
