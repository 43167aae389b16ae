"""Measures the errors inside attention. It treats attention itself as a black box.

- search.py finds the attentions that errors reach, by the probes in roles.py.
- queries.py probes their queries, and context.py their keys and values. Both go through repeats.py.
- balance.py decides how often a step probes, and shares out the rate.
"""
