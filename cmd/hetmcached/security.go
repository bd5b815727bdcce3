package main

import (
	"crypto/tls"
	"time"

	"go.uber.org/zap"

	"github.com/hetmcached/hetmcached/internal/credentials"
)

func (n *node) loadCredentials() (err error) {
	c := n.config
	if c.authFile != "" {
		if n.passwords, err = credentials.LoadPasswords(c.authFile, c.server.SASL); err != nil {
			return err
		}
		n.warnOfDoubtfulLogins()
	}
	if c.useTLS {
		if n.certificates, err = credentials.LoadCertificates(c.tls); err != nil {
			return err
		}
		n.warnIfExpired()
		if c.clientAuth == tls.VerifyClientCertIfGiven && c.tls.ClientCA == "" {
			n.log.Warn("with no authority, a client that offers a certificate is turned away: add -o ssl_ca_cert=FILE")
		}
	}
	return nil
}

func (n *node) warnOfDoubtfulLogins() {
	for _, doubt := range n.passwords.Doubts() {
		n.log.Warn("password file: "+doubt, zap.String("file", n.config.authFile))
	}
}

func (n *node) warnIfExpired() {
	if expiry := n.certificates.Expiry(); expiry.Before(time.Now()) {
		n.log.Warn("the TLS certificate has expired: renew it and send SIGHUP", zap.Time("expired", expiry))
	}
}

func (n *node) reloadCertificates() error {
	if err := n.certificates.Reload(); err != nil {
		return err
	}
	n.log.Info("reloaded the certificates")
	n.warnIfExpired()
	return nil
}

func (n *node) reloadCredentials() {
	if n.certificates != nil {
		if err := n.reloadCertificates(); err != nil {
			n.log.Error("keeping the previous certificates", zap.Error(err))
		}
	}
	if n.passwords != nil {
		if err := n.passwords.Reload(); err != nil {
			n.log.Error("keeping the previous passwords", zap.Error(err))
		} else {
			n.log.Info("reloaded the passwords")
			n.warnOfDoubtfulLogins()
		}
	}
}
