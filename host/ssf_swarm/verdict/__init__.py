"""Did the boards behave as the reference says they should, and if not, why not?"""
