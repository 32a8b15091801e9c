"""The spelling rule: what a word is made of, and what that changes in a user's text."""
