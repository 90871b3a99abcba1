"""What makes a trial an episode: actions, observations, rewards and rendering."""
