"""What the parcel events are made of: a tile's layout, plots, streets, houses and new ground."""
