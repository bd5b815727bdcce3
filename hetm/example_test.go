package hetm_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log"

	"github.com/hetmcached/hetmcached/devices"
	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
)

// Money moves between accounts on the CPU and on a device, and none is lost.
func Example_bank() {
	const accounts = 16
	type payment struct{ from, to, amount byte }
	address := func(account byte) int { return int(account) * hetm.LineSize }
	pay := func(tx hetm.Tx, p payment) error {
		balance := tx.Load(address(p.from))
		if balance < uint64(p.amount) {
			return errors.New("insufficient funds")
		}
		tx.Store(address(p.from), balance-uint64(p.amount))
		tx.Reduce(address(p.to), hetm.Add, int64(p.amount))
		return nil
	}

	region, err := hetm.NewRegion(4096, hetm.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer region.Close()
	device, err := devices.NewEmulator(devices.EmulatorOptions{})
	if err != nil {
		log.Fatal(err)
	}
	// One transaction, in its two forms. Only bytes cross to the device.
	dispatcher, err := dispatch.New(region, dispatch.Options{Device: device, Mode: dispatch.Affinity},
		dispatch.Transaction[[]payment]{
			CPU: func(tx hetm.Tx, payments []payment, i int) error { return pay(tx, payments[i]) },
			Encode: func(dst []byte, payments []payment, i int) []byte {
				return append(dst, payments[i].from, payments[i].to, payments[i].amount)
			},
			Kernel: &hetm.Kernel{Func: func(tx hetm.Tx, in, out []byte) ([]byte, error) {
				return out, pay(tx, payment{in[0], in[1], in[2]})
			}},
		})
	if err != nil {
		log.Fatal(err)
	}

	teller := region.NewWorker()
	_ = teller.Do(func(tx hetm.Tx) error {
		for account := range byte(accounts) {
			tx.Write(address(account), binary.LittleEndian.AppendUint64(nil, 1000))
		}
		return nil
	})

	var job dispatch.Job[[]payment]
	for i := range byte(100) {
		p := payment{from: i % accounts, to: i * 2 % accounts, amount: i}
		home := dispatch.CPU
		if p.from%2 == 1 {
			home = dispatch.Device
		}
		job.Data = append(job.Data, p)
		job.Requests = append(job.Requests, dispatch.Request{Home: home, Lane: uint16(p.from)})
	}
	dispatcher.Run(&job)

	var total uint64
	_ = teller.Do(func(tx hetm.Tx) error {
		total = 0 // a transaction may run more than once
		for account := range byte(accounts) {
			total += tx.Load(address(account))
		}
		return nil
	})
	stats := dispatcher.Stats()
	fmt.Println("total:", total)
	fmt.Println("commits:", stats.CPUCommits, "on the CPU,", stats.DeviceCommits, "on the device")
	fmt.Println("replicas differ:", region.Check())
	// Output:
	// total: 16000
	// commits: 50 on the CPU, 50 on the device
	// replicas differ: <nil>
}
