"""Which finished work a run can build on. It is judged by contents, never by file times or places."""
