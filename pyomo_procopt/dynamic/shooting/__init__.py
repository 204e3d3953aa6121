"""Direct multiple shooting (Janka 2015, sections 2.2 and 2.3)."""
