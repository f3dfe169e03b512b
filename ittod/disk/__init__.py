"""Files as bytes, whatever they hold: finding them, decompressing them, and never leaving one half written."""
