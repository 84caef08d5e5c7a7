"""What files of earlier format versions hold, brought up to date a version at a time. No file is changed in place."""
