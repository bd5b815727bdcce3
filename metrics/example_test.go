package metrics_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/metrics"
)

func ExampleHandler() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	if err := c.Set("greeting", []byte("hello"), 0); err != nil {
		log.Fatal(err)
	}

	handler := metrics.Handler(metrics.Source{Cache: c.Stats}, nil)
	page := httptest.NewRecorder()
	handler.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for line := range strings.Lines(page.Body.String()) {
		if strings.HasPrefix(line, "memcached_current_items") {
			fmt.Print(line)
		}
	}
	// Output: memcached_current_items 1
}
