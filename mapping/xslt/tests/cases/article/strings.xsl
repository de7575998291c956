<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="id('why')/p[1]">
      <values>
        <v><xsl:value-of select="string-length()"/></v>
        <v><xsl:value-of select="substring(., 4, 5)"/></v>
        <v><xsl:value-of select="substring(., 1.5, 2.6)"/></v>
        <v><xsl:value-of select="substring(., 0)"/></v>
        <v><xsl:value-of select="substring(., -42, 1 div 0)"/></v>
        <v><xsl:value-of select="substring(., 0 div 0, 3)"/></v>
        <v><xsl:value-of select="translate(., 'åæ𝄞r', 'aä')"/></v>
        <v><xsl:value-of select="translate('aba', 'aa', 'xy')"/></v>
        <v><xsl:value-of select="substring-after(., '')"/></v>
        <v><xsl:value-of select="substring-before(., '&lt;')"/></v>
        <v><xsl:value-of select="normalize-space(/article/title)"/></v>
        <v><xsl:value-of select="starts-with(., 'Blå')"/></v>
        <v><xsl:value-of select="count(text())"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
