"""Engines that serve any protocol. They share no protocol code with the firmware."""
