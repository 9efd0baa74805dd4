// Shows the test pushes that the dashboard sends to this browser.

self.addEventListener('push', (event) => {
  event.waitUntil(self.registration.showNotification('pushfan', { body: event.data?.text() ?? '', icon: 'icon.svg' }));
});

self.addEventListener('notificationclick', (event) => event.notification.close());
