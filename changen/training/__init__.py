"""One Accelerate loop, and a folder for each kind of model that it trains."""
