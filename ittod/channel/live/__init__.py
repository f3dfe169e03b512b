"""The live sources, which are a channel's Mold lines or else its Soup servers, and which stream each of them has."""
