"""All that concerns a user's recipe: installing into it, running its scripts, its data, models and outputs."""
