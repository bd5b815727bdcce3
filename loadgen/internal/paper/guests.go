package paper

import (
	"fmt"

	"github.com/hetmcached/hetmcached/dispatch"
	"github.com/hetmcached/hetmcached/hetm"
	"github.com/hetmcached/hetmcached/internal/rtm"
	"github.com/hetmcached/hetmcached/loadgen/internal/trial"
)

// guests compares the CPU's guest TMs.
func guests(s *session) error {
	all := []hetm.Guest{hetm.TinySTM, hetm.TL2, hetm.McRT}
	notes := []string{"One worker and no device, so no transaction ever conflicts."}
	if _, err := rtm.Open(); err == nil {
		all = append(all, hetm.TSX)
	} else {
		notes = append(notes, fmt.Sprintf("tsx is left out: %v.", err))
	}
	s.describe("The CPU's guests", notes...)
	trials := map[hetm.Guest][]*Trial{}
	compare := func(workload string, add func(name string, guest hetm.Guest) *Trial) {
		for _, guest := range all {
			trials[guest] = append(trials[guest], add(fmt.Sprint(workload, " ", guest), guest))
		}
	}
	regions := map[hetm.Guest]*regionRig{}
	for _, guest := range all {
		regions[guest] = s.plainRegion(guest)
	}
	for _, w := range []struct {
		name string
		mix  mix
	}{{"W1-100%", w1(100)}, {"W1-10%", w1(10)}, {"W2-100%", w2(100)}, {"W2-10%", w2(10)}} {
		compare(w.name, func(name string, guest hetm.Guest) *Trial {
			return s.onRegion(name, regions[guest], regionLoad{mix: w.mix, sides: cpuSide})
		})
	}
	for _, w := range []struct {
		name    string
		traffic cacheTraffic
	}{{"cache", paperTraffic}, {"skewed cache", skewedTraffic}} {
		compare(w.name, func(name string, guest hetm.Guest) *Trial {
			return s.onCache(name, s.plainCache(w.traffic, guest), 1, allFrom(dispatch.Anywhere))
		})
	}
	if err := s.measure(); err != nil {
		return err
	}

	for _, guest := range all[1:] {
		var ratios []trial.Series
		for i, t := range trials[guest] {
			ratios = append(ratios, t.rate().Over(trials[all[0]][i].rate()))
		}
		s.figure(fmt.Sprintf("%s ÷ %s, mean of all workloads", guest, all[0]), trial.GeometricMean(ratios), "")
		s.figure(fmt.Sprintf("%s ÷ %s, mean of the caches", guest, all[0]), trial.GeometricMean(ratios[len(ratios)-2:]), "")
	}
	return nil
}
