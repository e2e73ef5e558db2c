"""What the methods of Problem return. Each result can print, plot and save itself."""
