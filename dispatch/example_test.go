package dispatch_test

import (
	"fmt"
	"log"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// A histogram on the CPU alone. Package hetm's example adds a kernel and a device.
func Example() {
	region, err := hetm.NewRegion(4096, hetm.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer region.Close()
	dispatcher, err := dispatch.New(region, dispatch.Options{}, dispatch.Transaction[string]{
		CPU: func(tx hetm.Tx, text string, i int) error {
			tx.Reduce(8*int(text[i]), hetm.Add, 1)
			return nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	const text = "mississippi"
	dispatcher.Run(&dispatch.Job[string]{Data: text, Requests: make([]dispatch.Request, len(text))})

	var count uint64
	_ = region.NewWorker().Do(func(tx hetm.Tx) error {
		count = tx.Load(8 * 's')
		return nil
	})
	fmt.Println(count, "of", dispatcher.Stats().CPUCommits)
	// Output: 4 of 11
}
