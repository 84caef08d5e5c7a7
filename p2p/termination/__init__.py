"""How servers find the end themselves: stop tests and checks, along a tree, in their own messages."""
