// Package version names the running build.
package version

import (
	"runtime/debug"
	"strings"
)

// stamp is set by the release command, through the linker's -X.
var stamp string

// Symbol is the name by which the linker knows the stamp.
const Symbol = "github.com/hetmcached/hetmcached/internal/version.stamp"

// Memcached is the release that the version command names. Clients parse it and
// gate features on it, so it is not this program's version.
const Memcached = "1.6.18"

// Development is the version of a build that has neither a stamp nor build information.
const Development = "0.1.0-dev"

// String is the stamped version, else the module's, else Development. It has no leading v.
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return Development
}
