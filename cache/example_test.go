package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/hetmcached/hetmcached/cache"
)

func Example() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := c.SetFor("visits", []byte("41"), time.Minute); err != nil {
		log.Fatal(err)
	}
	var b cache.Batch
	b.Add(cache.Incr, []byte("visits")).Delta = 1
	b.Add(cache.Get, []byte("visits"))
	for b.Pending() {
		for _, op := range c.Do(&b) {
			fmt.Printf("%v %v %q\n", op.Kind, op.Result.Status, op.Result.Value)
		}
	}
	// Output:
	// Incr OK ""
	// Get OK "42"
}

func ExampleCache_GetOrLoad() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for range 3 {
		name, err := c.GetOrLoad(context.Background(), "user:7", time.Hour, func(context.Context) ([]byte, error) {
			fmt.Println("asking the database")
			return []byte("Ada"), nil
		})
		fmt.Println(string(name), err)
	}
	s := c.Stats()
	fmt.Println(s.Hits, "hits,", s.Misses, "miss")
	// Output:
	// asking the database
	// Ada <nil>
	// Ada <nil>
	// Ada <nil>
	// 2 hits, 1 miss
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

func transfer(c *cache.Cache, from, to string, amount uint64) error {
	return c.Update(func(tx *cache.Tx) error {
		// Decr stops at 0 and does not fail, so read the balance first.
		balance := cache.Op{Kind: cache.Incr, Key: []byte(from)}
		if tx.Do(&balance); balance.Result.Status != cache.OK || balance.Result.Number < amount {
			return fmt.Errorf("%s does not have %d", from, amount)
		}
		tx.Do(&cache.Op{Kind: cache.Decr, Key: []byte(from), Delta: amount})
		give := cache.Op{Kind: cache.Incr, Key: []byte(to), Delta: amount}
		if tx.Do(&give); give.Result.Status != cache.OK {
			return fmt.Errorf("%s has no account", to)
		}
		return nil
	})
}

// A transfer moves all of the amount or nothing.
func ExampleCache_Update_transfer() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := errors.Join(c.Set("alice", []byte("50"), 0), c.Set("bob", []byte("0"), 0)); err != nil {
		log.Fatal(err)
	}
	fmt.Println(transfer(c, "alice", "bob", 30))
	fmt.Println(transfer(c, "alice", "bob", 30))
	fmt.Println(transfer(c, "alice", "carol", 10))
	alice, _ := c.Get("alice")
	bob, _ := c.Get("bob")
	fmt.Printf("%s %s\n", alice, bob)
	// Output:
	// <nil>
	// alice does not have 30
	// carol has no account
	// 20 30
}

// A large value is received into its place, and sent from there.
func ExampleCache_Reserve() {
	c, err := cache.New(cache.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	source, sink := strings.NewReader(strings.Repeat("x", 100_000)), new(strings.Builder)
	b, spans := cache.Batch{InPlace: true}, make([][]byte, 0, 64)
	if set := b.Add(cache.Set, []byte("page")); c.Reserve(set, source.Len()) {
		for _, span := range set.Pages.Spans(spans, 0) {
			_, _ = source.Read(span)
		}
	}
	b.Add(cache.Get, []byte("page"))
	ops := c.Do(&b)
	ops[0].Pages.Release()

	for _, span := range ops[1].Result.Pages.Spans(spans, 0) {
		sink.Write(span)
	}
	ops[1].Result.Pages.Release()
	fmt.Println(strings.Count(sink.String(), "x"))
	// Output: 100000
}
