"""The servers of a process, joined to the network and taken through their rounds."""
