"""The outer loop on any reduced functional: strategies, stopping rules, history, restarts."""
