package process

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// BecomeUser takes the identity of a user, named or numbered, as a login would:
// with that user's groups and home. Only root can.
func BecomeUser(name string) error {
	u, err := user.Lookup(name)
	if _, notNumber := strconv.Atoi(name); err != nil && notNumber == nil {
		u, err = user.LookupId(name)
	}
	if err != nil {
		return fmt.Errorf("cannot find the user %q: %w", name, err)
	}
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return err
	}
	if err := setGroups(extraGroups(u)); err != nil {
		return fmt.Errorf("cannot exchange root's groups for those of %q: %w", name, err)
	}
	if err := syscall.Setgid(gid); err != nil {
		return fmt.Errorf("cannot join the group of %q: %w", name, err)
	}
	if err := syscall.Setuid(uid); err != nil {
		return fmt.Errorf("cannot become the user %q: %w", name, err)
	}
	return adoptEnvironment(u)
}

// extraGroups is empty on a system that has no list of groups, as a bare image has none.
func extraGroups(u *user.User) []int {
	names, _ := u.GroupIds()
	var groups []int
	for _, name := range names {
		if id, err := strconv.Atoi(name); err == nil && name != u.Gid {
			groups = append(groups, id)
		}
	}
	slices.Sort(groups)
	return groups
}

// setGroups makes no call that would change nothing, since a user namespace may forbid it.
func setGroups(groups []int) error {
	if now, err := syscall.Getgroups(); err == nil && slices.Equal(now, groups) {
		return nil
	}
	return syscall.Setgroups(groups)
}

// adoptEnvironment matters to a device's driver, which keeps files in these folders.
func adoptEnvironment(u *user.User) error {
	for _, entry := range os.Environ() {
		name, dir, _ := strings.Cut(entry, "=")
		personal := name == "TMPDIR" || name == "XDG_RUNTIME_DIR" || strings.HasPrefix(name, "XDG_") && strings.HasSuffix(name, "_HOME")
		if personal && !writable(dir) {
			os.Unsetenv(name)
		}
	}
	return errors.Join(os.Setenv("HOME", u.HomeDir), os.Setenv("USER", u.Username), os.Setenv("LOGNAME", u.Username))
}

func writable(dir string) bool { return unix.Access(dir, unix.W_OK|unix.X_OK) == nil }

// ProvideCacheDir sees that a device's driver has a folder for compiled kernels,
// without which some report no device at all. A user with no home, such as
// nobody, gets a private temporary one, which remove deletes.
func ProvideCacheDir() (remove func(), err error) {
	if dir, err := os.UserCacheDir(); err == nil {
		if _ = os.Mkdir(dir, 0o700); writable(dir) {
			return func() {}, nil
		}
	}
	dir, err := os.MkdirTemp("", "hetmcached-kernels")
	if err != nil {
		return nil, err
	}
	return func() { os.RemoveAll(dir) }, os.Setenv("XDG_CACHE_HOME", dir)
}
