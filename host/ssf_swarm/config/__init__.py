"""How settings are declared, and the one loader that resolves them with their files."""
