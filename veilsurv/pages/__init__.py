"""The pages in a browser, for a steward and for a coordinator. They call the commands' own code."""
