"""The parts of label_land_cover.py and train_classes.py."""
