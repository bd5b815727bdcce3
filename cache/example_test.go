package cache_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/hetmcached/hetmcached/cache"
)

func Example() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := c.Set("visits", []byte("41"), 60); err != nil {
		log.Fatal(err)
	}
	var b cache.Batch
	b.Add(cache.Incr, []byte("visits")).Delta = 1
	b.Add(cache.Get, []byte("visits"))
	for b.Pending() {
		for _, op := range c.Do(&b) {
			fmt.Printf("%v %q\n", op.Result.Status == cache.OK, op.Result.Value)
		}
	}
	// Output:
	// true ""
	// true "42"
}

// An object and its index change together, or not at all.
func ExampleCache_Update() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	register := func(id, email string) error {
		return c.Update(func(tx *cache.Tx) error {
			tx.Do(&cache.Op{Kind: cache.Set, Key: []byte("user:" + id), Value: []byte(email)})
			index := cache.Op{Kind: cache.Add, Key: []byte("email:" + email), Value: []byte(id)}
			if tx.Do(&index); index.Result.Status != cache.OK {
				return errors.New("address taken")
			}
			return nil
		})
	}
	fmt.Println(register("1", "a@example.com"))
	fmt.Println(register("2", "a@example.com"))
	_, found := c.Get("user:2")
	fmt.Println(found)
	// Output:
	// <nil>
	// address taken
	// false
}
