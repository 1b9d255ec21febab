"""HTTP: the socket, the middleware, the routes, and problem documents."""
