"""Other libraries, a module each. Import the one that you need."""
