"""Reading the user's images and labels, and cutting them into tiles."""
