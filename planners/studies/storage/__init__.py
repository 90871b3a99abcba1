"""Keeps a study in a folder, and checks that the folder still holds that study."""
