"""The numpy reference for SF and SSF. It shares no protocol code with the firmware."""
