package server_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"strings"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/server"
)

func Example() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	s, err := server.New(c, server.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = s.Shutdown(context.Background()) }()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = s.Serve(listener) }()

	client, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	fmt.Fprint(client, "set greeting 0 0 5\r\nhello\r\nget greeting\r\nquit\r\n")
	replies, err := io.ReadAll(client)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(strings.ReplaceAll(string(replies), "\r", ""))
	// Output:
	// STORED
	// VALUE greeting 0 5
	// hello
	// END
}
