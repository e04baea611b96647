"""What the browser shows. These modules run in the server's thread, and compute nothing."""
