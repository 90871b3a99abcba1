"""Drafts a scenario file from a table of patients, and says what it guessed."""
